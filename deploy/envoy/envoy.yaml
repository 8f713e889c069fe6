# Envoy beside one agent: the agent calls port 10000, and Pathwarden judges each request to the tools on port 3000.
#
#   pathwarden serve --policies deploy/kubernetes/policies/policies.yaml --envoy-agent-header x-pathwarden-agent
#   envoy -c deploy/envoy/envoy.yaml
static_resources:
  listeners:
    - name: agent
      address:
        socket_address: {address: 127.0.0.1, port_value: 10000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: agent
                normalize_path: true
                merge_slashes: true
                route_config:
                  virtual_hosts:
                    - name: tools
                      # The agent chooses the Host header. If a policy reads the host, list the real names here.
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          # No time limit, because an MCP reply may be a long stream.
                          route: {cluster: tools, timeout: 0s}
                http_filters:
                  # Names the agent, whatever it calls itself. With mutual TLS, its certificate does that.
                  - name: envoy.filters.http.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - append:
                              header: {key: x-pathwarden-agent, value: agent}
                              append_action: OVERWRITE_IF_EXISTS_OR_ADD
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      grpc_service:
                        envoy_grpc: {cluster_name: pathwarden}
                        # Longer than --store-timeout.
                        timeout: 3s
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      with_request_body:
                        max_request_bytes: 1048576
                        allow_partial_message: false
                        pack_as_bytes: true
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: pathwarden
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      load_assignment:
        cluster_name: pathwarden
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 50051}
    - name: tools
      load_assignment:
        cluster_name: tools
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 3000}
