# Apply these through kustomization.yaml, which adds the namespace's name and the Secrets.
apiVersion: v1
kind: Namespace
metadata:
  name: pnpgrid-site
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
apiVersion: v1
kind: Service
metadata:
  name: broker
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/component: broker
  ports:
  - name: mqtts
    port: 18883
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: closed
spec:
  podSelector: {}
  policyTypes:
  - Ingress
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: broker
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/component: broker
  policyTypes:
  - Ingress
  ingress:
  - ports:
    - port: 18883
    from:
    - podSelector: {}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: runs
spec:
  accessModes:
  - ReadWriteOnce
  resources:
    requests:
      storage: 10Gi
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: broker
spec:
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/component: broker
      app.kubernetes.io/instance: broker
  template:
    metadata:
      labels:
        app.kubernetes.io/component: broker
        app.kubernetes.io/instance: broker
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: broker
        image: pnpgrid:0.1.0
        command:
        - mosquitto
        - -c
        - container.conf
        workingDir: /etc/pnpgrid
        resources:
          requests:
            cpu: 100m
            memory: 32Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: settings
          mountPath: /etc/pnpgrid
          readOnly: true
        - name: tmp
          mountPath: /tmp
        env:
        - name: MOSQUITTO_UNSAFE_ALLOW_SYMLINKS
          value: '1'
      volumes:
      - name: settings
        secret:
          secretName: broker
          defaultMode: 288
      - name: tmp
        emptyDir: {}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: plant
spec:
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/component: plant
      app.kubernetes.io/instance: plant
  template:
    metadata:
      labels:
        app.kubernetes.io/component: plant
        app.kubernetes.io/instance: plant
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: plant
        image: pnpgrid:0.1.0
        command:
        - pnpgrid
        - plant
        - /etc/pnpgrid/scenario.toml
        - --wait=forever
        - --duration=forever
        - --broker=mqtts://broker:18883
        - --username=plant
        - --password-file=/etc/pnpgrid/password
        - --ca=/etc/pnpgrid/ca.crt
        - --cert=/etc/pnpgrid/tls.crt
        - --key=/etc/pnpgrid/tls.key
        workingDir: /data
        resources:
          requests:
            cpu: 500m
            memory: 512Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: settings
          mountPath: /etc/pnpgrid
          readOnly: true
        - name: tmp
          mountPath: /tmp
        - name: output
          mountPath: /data/runs
      volumes:
      - name: settings
        secret:
          secretName: plant
          defaultMode: 288
      - name: tmp
        emptyDir: {}
      - name: output
        persistentVolumeClaim:
          claimName: runs
      terminationGracePeriodSeconds: 60
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dgu-1
spec:
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/component: agent
      app.kubernetes.io/instance: dgu-1
  template:
    metadata:
      labels:
        app.kubernetes.io/component: agent
        app.kubernetes.io/instance: dgu-1
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: agent
        image: pnpgrid-agent:0.1.0
        command:
        - pnpgrid
        - agent
        - '@agent.args'
        - --broker=mqtts://broker:18883
        - --log=/data/logs/agent-1.jsonl
        workingDir: /etc/pnpgrid
        resources:
          requests:
            cpu: 100m
            memory: 192Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: settings
          mountPath: /etc/pnpgrid
          readOnly: true
        - name: tmp
          mountPath: /tmp
        - name: output
          mountPath: /data/logs
      volumes:
      - name: settings
        secret:
          secretName: dgu-1
          defaultMode: 288
      - name: tmp
        emptyDir: {}
      - name: output
        emptyDir: {}
      topologySpreadConstraints:
      - maxSkew: 1
        topologyKey: kubernetes.io/hostname
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels:
            app.kubernetes.io/component: agent
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dgu-2
spec:
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/component: agent
      app.kubernetes.io/instance: dgu-2
  template:
    metadata:
      labels:
        app.kubernetes.io/component: agent
        app.kubernetes.io/instance: dgu-2
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: agent
        image: pnpgrid-agent:0.1.0
        command:
        - pnpgrid
        - agent
        - '@agent.args'
        - --broker=mqtts://broker:18883
        - --log=/data/logs/agent-2.jsonl
        workingDir: /etc/pnpgrid
        resources:
          requests:
            cpu: 100m
            memory: 192Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        volumeMounts:
        - name: settings
          mountPath: /etc/pnpgrid
          readOnly: true
        - name: tmp
          mountPath: /tmp
        - name: output
          mountPath: /data/logs
      volumes:
      - name: settings
        secret:
          secretName: dgu-2
          defaultMode: 288
      - name: tmp
        emptyDir: {}
      - name: output
        emptyDir: {}
      topologySpreadConstraints:
      - maxSkew: 1
        topologyKey: kubernetes.io/hostname
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels:
            app.kubernetes.io/component: agent
