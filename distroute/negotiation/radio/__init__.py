"""Who hears whom under a radio technology: frames and loss, users' positions, RSUs and their cells."""
