"""What follows a maximum: its boundaries, the inverse information and robust covariances."""
