"""The agents that bid in auctions. One that needs several modules has a folder of its own."""
