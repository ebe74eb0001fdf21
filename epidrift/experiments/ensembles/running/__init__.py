"""Solving a model for many paths.

Every run begins in `setup`. Its paths are then kept (`paths`, and `resuming` to carry them on), or
reduced to statistics as they come (`streaming`). `tables` and `unusual` may shorten its step,
before and after. It ends in `review`, which says what to doubt.
"""
