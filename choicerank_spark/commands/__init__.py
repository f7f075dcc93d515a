"""One module for each public function. They are thin: the layers below do the work."""
