"""Gridding, filling, TINs, orthoimages, fusion, laser correction and accuracy."""
