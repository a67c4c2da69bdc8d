"""Bytes, cells and numbers: tables and documents as people save them. Nothing here knows finance."""
