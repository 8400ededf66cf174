"""From a model as the user states it, by keywords or a formula, to the roles of its columns."""
