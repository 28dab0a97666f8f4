{{- with .Values.server }}
{{- if .enabled }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $.Release.Name }}-server
  # It holds the tokens and the audit log.
  annotations: { helm.sh/resource-policy: keep }
spec:
  accessModes: [ReadWriteOnce]
  resources: { requests: { storage: {{ .disk | quote }} } }
  {{- with .storageClassName }}
  storageClassName: {{ . | quote }}
  {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $.Release.Name }}-server
spec:
  selector: { app.kubernetes.io/instance: {{ $.Release.Name | quote }}, app.kubernetes.io/component: server }
  ports: [{ name: api, port: 8480, targetPort: api }]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $.Release.Name }}-server
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/instance: {{ $.Release.Name | quote }}, app.kubernetes.io/component: server }
  template:
    metadata:
      labels: { app.kubernetes.io/instance: {{ $.Release.Name | quote }}, app.kubernetes.io/component: server }
    spec:
      {{- include "proofline.pod" $ | nindent 6 }}
      containers:
        - name: server
          {{- include "proofline.container" $ | nindent 10 }}
          args:
            - serve
            - --listen=0.0.0.0:8480
            {{- range .allowedRegistries }}
            - {{ printf "--allow-registry=%s" . | quote }}
            {{- end }}
          ports: [{ name: api, containerPort: 8480 }]
          # The config file may ask for TLS or a client certificate, which an HTTP probe would lack.
          startupProbe: { tcpSocket: { port: api }, failureThreshold: 30 }
          livenessProbe: { tcpSocket: { port: api } }
          resources: {{ .resources | toJson }}
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /etc/proofline, readOnly: true }
      volumes:
        - { name: data, persistentVolumeClaim: { claimName: {{ $.Release.Name }}-server } }
        - {{ include "proofline.config" $ }}
{{- end }}
{{- end }}
