"""The linearised loop in time: the covariance of its errors."""
