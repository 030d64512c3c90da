"""Reading a block's parameters: numbers, expressions and matrices."""
