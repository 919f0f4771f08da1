"""Branch and prune: show that no state in a region costs less than a threshold.

docs/explanation/boxes.md derives the steps. Whatever discards a state is rounded outward, and
whatever only proposes (a multiplier, a direction, a side to cut) is plain floating point.
"""
