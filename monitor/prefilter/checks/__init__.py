"""Each check looks for one way in which the telescope can make a pulse seem faint, or late."""
