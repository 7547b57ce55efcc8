"""Moved to storage/store/files.py."""

from scrflow.storage.store.files import DiskFullError, Files, LocalFiles, StoreError, open_files

__all__ = ["DiskFullError", "Files", "LocalFiles", "StoreError", "open_files"]
