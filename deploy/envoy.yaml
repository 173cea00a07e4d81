# Envoy on port 8000, in front of a service on port 3000, asking adaptived's [envoy]
# listener on port 8081. A line that starts with # and no space is optional: remove the # to turn it on.

static_resources:
  listeners:
    - address: { socket_address: { address: 0.0.0.0, port_value: 8000 } }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: service
                use_remote_address: true
                # Behind a load balancer or CDN, say how many of them there are.
                #xff_num_trusted_hops: 1
                upgrade_configs: [{ upgrade_type: websocket }]

                route_config:
                  virtual_hosts:
                    - name: service
                      domains: ["*"]
                      # A response may stream for any length of time. It times out after a minute of silence.
                      routes: [{ match: { prefix: / }, route: { cluster: service, timeout: 0s, idle_timeout: 60s } }]
                      # Latency counts from here, so it includes retries and the wait for a connection.
                      request_headers_to_add:
                        - { header: { key: x-adaptived-checked-ms, value: "%DURATION%" }, append_action: OVERWRITE_IF_EXISTS_OR_ADD }
                      typed_per_filter_config:
                        envoy.filters.http.ratelimit:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                          rate_limits:
                            # Check the policy "default", with the client's address as the key.
                            - actions: [{ generic_key: { descriptor_key: policy, descriptor_value: default } }, { remote_address: {} }]
                            # adaptived finds the route from the method and path. This descriptor counts against no limit.
                            - actions:
                                - request_headers: { header_name: ":method", descriptor_key: adaptived.method }
                                - metadata: { metadata_key: { key: adaptived, path: [{ key: path }] }, descriptor_key: adaptived.path }
                                # This tells adaptived that the access log will release leases.
                                - generic_key: { descriptor_key: adaptived.log, descriptor_value: grpc }
                            # Check the policy "tokens", with X-API-Key as the key. The first line denies a key that is in debt.
                            # The second charges the number in the response's X-Tokens header, if there is one.
                            #- { actions: [{ generic_key: { descriptor_key: policy, descriptor_value: tokens } }, &key { request_headers: { header_name: x-api-key, descriptor_key: key } }], hits_addend: { number: 0 } }
                            #- { actions: [{ metadata: { metadata_key: { key: adaptived, path: [{ key: charge }] }, descriptor_key: policy } }, *key], hits_addend: { format: "%DYNAMIC_METADATA(adaptived:tokens)%" }, apply_on_stream_done: true }

                http_filters:
                  # This filter reads X-Tokens. It sets the count to 0 first, because Envoy logs an error for a request without a count.
                  #- { name: tokens, typed_config: { "@type": type.googleapis.com/envoy.extensions.filters.http.header_to_metadata.v3.Config, request_rules: [{ header: ":method", on_header_present: { metadata_namespace: adaptived, key: tokens, type: NUMBER, value: "0" } }], response_rules: [{ header: x-tokens, on_header_present: { metadata_namespace: adaptived, key: tokens, type: NUMBER } }, { header: x-tokens, on_header_present: { metadata_namespace: adaptived, key: charge, value: tokens } }] } }
                  # This filter drops the path's query, truncates the path, and escapes it to ASCII. An older
                  # daemon refuses a call that is not UTF-8, and Envoy would then let the request through.
                  # Do not truncate sooner: adaptived treats a path under 2,048 bytes as complete.
                  - name: envoy.filters.http.lua
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
                      default_source_code:
                        inline_string: |
                          local function escape(c) return string.format("%%%02X", c:byte()) end
                          function envoy_on_request(request)
                            local path = (request:headers():get(":path") or ""):sub(1, 2048):match("^[^?]*"):gsub("[^!-~]", escape)
                            request:streamInfo():dynamicMetadata():set("adaptived", "path", path)
                          end
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: adaptived
                      timeout: 0.02s
                      failure_mode_deny: false
                      enable_x_ratelimit_headers: DRAFT_VERSION_03
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service: &adaptived
                          envoy_grpc: { cluster_name: adaptived }
                          # If you have set server.api_token, put it here in place of none.
                          initial_metadata: [{ key: x-adaptived-token, value: none }]
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

                # The log tells adaptived how long the service took, and how the request ended.
                # log_name must be the name of the service's target in adaptived's config.
                access_log:
                  - name: envoy.access_loggers.http_grpc
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.grpc.v3.HttpGrpcAccessLogConfig
                      common_config:
                        log_name: api
                        transport_api_version: V3
                        buffer_size_bytes: 0  # send each entry at once, because a lease is held until its entry arrives
                        grpc_service: *adaptived
                      additional_request_headers_to_log: [x-adaptived-checked-ms]
                      additional_response_headers_to_log: [grpc-status]
                      additional_response_trailers_to_log: [grpc-status]

  clusters:
    - name: service
      load_assignment:
        cluster_name: service
        endpoints: [{ lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 3000 } } } }] }]
      # On a single-threaded or pre-fork server, kept-alive connections skip the accept queue,
      # and starve new connections in an overload. For any other server, remove this block.
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: { max_requests_per_connection: 1 }
          explicit_http_config: { http_protocol_options: {} }

    - name: adaptived
      load_assignment:
        cluster_name: adaptived
        endpoints: [{ lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8081 } } } }] }]
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
      # Envoy lets requests through unchecked once more checks than this are waiting. The default is only 1,024.
      circuit_breakers: { thresholds: [{ max_requests: 65536, max_pending_requests: 65536 }] }
      # This is how Envoy notices a daemon that is draining.
      health_checks:
        - grpc_health_check: { service_name: ratelimit }
          interval: 1s
          no_traffic_interval: 1s
          timeout: 1s
          healthy_threshold: 1
          unhealthy_threshold: 1
