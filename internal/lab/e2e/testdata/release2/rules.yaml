domain: shop
descriptors:
  - key: user
    rate_limit: { unit: minute, requests_per_unit: 60 }
