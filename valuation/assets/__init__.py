"""The insurer's assets: bonds, funds, cash and receivables, and its liabilities beside the policies."""
