"""Runs passes: the fold contract, the scheduler, the memory plan, the spool and the ledger."""
