"""What people read and keep: tables, figures, reports and saved fits."""
