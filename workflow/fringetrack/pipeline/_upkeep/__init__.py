"""Looking after a results folder: what is kept, what the operator decided, and what to tell them."""
