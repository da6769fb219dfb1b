"""Methods that give a value or a capital, each as a formula of estimators."""
