"""The solver that learns the weight of each path contrast, under the squared hinge loss."""
