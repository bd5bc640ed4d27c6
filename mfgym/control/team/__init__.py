"""The least cost of a team in which each agent acts on its own observations.

Where agents share too little, they cannot imitate the central controller of `lower_bound`. Their
least cost then lies between bound.py's lower bound and the exact cost of law.py's policy. Both
solve one static team problem at each step (static.py), on the blocks of blocks.py.
"""
