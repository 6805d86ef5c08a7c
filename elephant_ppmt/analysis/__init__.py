"""From a call to the estimators' data: check the settings, plan, read the channels, check them."""
