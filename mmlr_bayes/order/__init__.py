"""The order of rows: which follows which, and what that says of the visits between them."""
