"""The job of every model whose operator is known: masks, planes, a matrix or one pattern."""
