apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: roadfield
spec:
  scheduler:
    spec:
      securityContext: { runAsNonRoot: true, fsGroup: 1000 }
      containers:
        - name: scheduler
          image: roadfield
          args: [scheduler.sh, /certificates, 0.0.0.0, "8786", --no-dashboard, --dashboard-address, "0.0.0.0:8787"]
          # The operator retires workers through this HTTP API. See network-policy.yaml.
          env:
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: "['distributed.http.scheduler.api', 'distributed.http.health']"
          ports:
            - { name: tcp-comm, containerPort: 8786, protocol: TCP }
            - { name: http-dashboard, containerPort: 8787, protocol: TCP }
          readinessProbe: { tcpSocket: { port: 8786 } }
          volumeMounts: [{ name: certificates, mountPath: /certificates, readOnly: true }]
      volumes: [{ name: certificates, secret: { secretName: roadfield-certificates, defaultMode: 0440 } }]
    service:
      type: ClusterIP
      selector: { dask.org/cluster-name: roadfield, dask.org/component: scheduler }
      ports:
        - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
        - { name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP }
  worker:
    replicas: 8
    spec:
      securityContext: { runAsNonRoot: true, fsGroup: 1000 }
      containers:
        - name: worker
          image: roadfield
          args: [worker.sh, /certificates, "tls://roadfield-scheduler:8786", --name, $(DASK_WORKER_NAME), --memory-limit, 4GB]
          envFrom: [{ secretRef: { name: roadfield-s3 } }]
          resources: { requests: { cpu: "1", memory: 4G }, limits: { memory: 4G } }
          volumeMounts: [{ name: certificates, mountPath: /certificates, readOnly: true }]
      volumes: [{ name: certificates, secret: { secretName: roadfield-certificates, defaultMode: 0440 } }]
