//! Demonstrates, plans and simulates video on demand over IP multicast.
