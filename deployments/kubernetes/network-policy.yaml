# The scheduler's HTTP port has no login, so only the operator may reach it. Its TLS port is open to the cluster.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: roadfield-scheduler
spec:
  podSelector:
    matchLabels: { dask.org/cluster-name: roadfield, dask.org/component: scheduler }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 8786, protocol: TCP }]
    - ports: [{ port: 8787, protocol: TCP }]
      from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: dask-operator }
