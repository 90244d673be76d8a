# A Beam SDK worker image with icp-transforms installed. The tag must match constraints.txt.
FROM apache/beam_python3.11_sdk:2.77.0

COPY pyproject.toml README.md constraints.txt /opt/icp-transforms/
COPY icp_transforms /opt/icp-transforms/icp_transforms
RUN pip install --no-cache-dir --constraint /opt/icp-transforms/constraints.txt \
    "/opt/icp-transforms[gcp]"
