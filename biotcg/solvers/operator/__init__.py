"""The stage operator as products of cell matrices, and the motions and levels that it leaves free."""
