"""What a log's columns and times are, judged by their values. Every job may ask it."""
