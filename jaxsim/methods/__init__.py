"""x"""
from ._alias import AliasTable, alias_table
from ._search import InversionTable, guide_table, search_table
