"""One module for each public function. They are thin, and the layers below do the work.

Read `fit` first. Its `_fit` goes through a whole run from top to bottom.
"""
