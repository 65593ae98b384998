"""The algebra that every solver shares: blocks, information, basis, centring and sandwich."""
