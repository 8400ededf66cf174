"""From a user's table or files to checked chunks of the columns that a model needs."""
