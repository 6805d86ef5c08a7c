"""From a request to a Problem: settings, methods, plan, channels and workers."""
