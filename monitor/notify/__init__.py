"""Tell machines and people of alerts, through notices, an outbox and channels."""
