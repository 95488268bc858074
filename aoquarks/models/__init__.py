"""Fitted models: predict, forecast, score, stream, save."""
