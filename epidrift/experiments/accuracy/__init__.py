"""How short a step must be: it is refined until the answer settles."""
