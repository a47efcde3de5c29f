"""The caller's set-up and keywords, checked and made into a problem."""
