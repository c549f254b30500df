"""The controllers for whole users, which work from counts. See docs/whole-users.md."""
