# The notes service on Kubernetes. It follows the Kubernetes documentation, and has not been run on a cluster.
#
# After SIGTERM:   0 s  /readyz fails, and requests are still served
#                 10 s  PRE_STOP_DELAY_MS: new requests are refused, and those in flight finish
#                 20 s  STOP_TIMEOUT_MS: what is left of them is cut
#                 25 s  CLOSE_TIMEOUT_MS: no cleanup is waited for any more, and the process exits
#                 30 s  terminationGracePeriodSeconds: SIGKILL
apiVersion: apps/v1
kind: Deployment
metadata:
  name: notes
spec:
  replicas: 3
  strategy:
    type: RollingUpdate
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: notes }
  template:
    metadata:
      labels: { app: notes }
    spec:
      terminationGracePeriodSeconds: 30
      containers:
        - name: notes
          # Your own image, with Deno and this repository in its working directory.
          image: notes:0.1.0
          # No shell in between: the signal goes to process 1.
          command: [
            deno,
            run,
            --allow-net,
            --allow-env,
            --allow-read=/data,
            --allow-write=/data,
            examples/service/main.ts,
          ]
          env:
            - { name: HOST, value: "0.0.0.0" }
            - { name: PORT, value: "8000" }
            - { name: DATA_DIR, value: /data }
            - { name: PRE_STOP_DELAY_MS, value: "10000" }
            - { name: STOP_TIMEOUT_MS, value: "20000" }
            - { name: CLOSE_TIMEOUT_MS, value: "25000" }
          ports:
            - { name: http, containerPort: 8000 }
          # The port opens only after the migrations. This allows them 60 s before liveness is asked.
          startupProbe:
            httpGet: { path: /livez, port: http }
            periodSeconds: 1
            failureThreshold: 60
          # A terminating pod's endpoint is unready at once, whatever this says. The delay of 10 s is for that to reach
          # every proxy and ingress.
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: { path: /livez, port: http }
            periodSeconds: 10
            failureThreshold: 3
          volumeMounts:
            - { name: data, mountPath: /data }
      volumes:
        # Each pod's SQLite file goes with the pod. Keep real data in a database that the pods share.
        - { name: data, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: notes
spec:
  selector: { app: notes }
  ports:
    - { port: 80, targetPort: http }
