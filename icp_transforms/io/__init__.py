"""Readers and writers for files, Kafka and Pub/Sub."""
