"""The cluster tree, the block partition, and which rank owns what."""
