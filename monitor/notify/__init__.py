"""Telling machines and people of alerts: notices, the outbox, and the channels they go by."""
