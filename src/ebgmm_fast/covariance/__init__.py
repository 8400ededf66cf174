"""How the rows' errors covary, and so how the meat of V is summed and what it can support."""
