"""One set of shards for A x, Aᴴ y and Aᴴ A x, whose plain blocks are stretches of rows."""
