//! Packets built by hand from the RFCs' figures, sharing no code with the product.
