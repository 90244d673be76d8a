"""Adds up the evidence of many windows, and tells a fault that lasts as an incident."""
