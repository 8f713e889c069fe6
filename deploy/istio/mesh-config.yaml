# Merge this into the values of the istiod Helm chart, or into the `spec` of your IstioOperator.
meshConfig:
  extensionProviders:
    - name: pathwarden
      envoyExtAuthzGrpc:
        service: pathwarden.pathwarden.svc.cluster.local
        port: 50051
        # Longer than --store-timeout. Istio's default is ten minutes.
        timeout: 3s
        failOpen: false
        statusOnError: "503"
        includeRequestBodyInCheck:
          maxRequestBytes: 1048576
          allowPartialMessage: false
          packAsBytes: true
