"""Forecasts of volatility and tail risk."""
