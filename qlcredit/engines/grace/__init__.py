"""A firm that is liquidated once its assets have been below a level for long enough."""
