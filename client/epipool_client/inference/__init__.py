"""Belief propagation and its derivatives: pure functions of arrays, derived in docs/method.md.

A phone passes one log; a study passes thousands through the same functions.
"""
