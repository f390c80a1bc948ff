"""The compensators that mend a shortage of passivity, and designs that use them."""
