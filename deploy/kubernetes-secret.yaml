# Fill in a copy, outside version control. The daemon refuses to start while a value is empty.
# The Secret is not in kubernetes.yaml, so that applying that file again never erases your values.
apiVersion: v1
kind: Secret
metadata:
  name: adaptived
stringData:
  api-token: ""    # such as the output of: openssl rand -hex 32
  admin-token: ""  # a different random value
  redis-url: ""    # such as redis://:password@redis:6379/0
