"""From a call's arguments and Neo objects to the data that the estimators take."""
