"""From a user's observable to terms, and from terms to measurements."""
