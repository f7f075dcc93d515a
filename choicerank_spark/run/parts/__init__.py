"""`--by`: after the whole, fit each part on its own traffic, and add the flows up.

Read `part_fitting` first.
"""
