"""Expands the gradient, the Hessian or the metric of one problem into circuits and an estimator."""
