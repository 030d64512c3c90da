"""The block contract and the block library."""
